"""The boundary of a call: conversion, defaults, size classes, errors and warnings."""
