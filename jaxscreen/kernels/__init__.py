"""Costs as operators, behind the protocol of `base`. `choose` picks among them."""
