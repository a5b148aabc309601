"""Transport without entropy: exact plans, exact matchings, and certified bounds on the cost."""
