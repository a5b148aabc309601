"""Speed, accuracy and memory of jaxscreen beside POT and OTT-JAX."""
