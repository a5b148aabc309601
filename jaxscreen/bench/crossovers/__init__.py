"""The workload that measures the numbers of the device's profile."""
