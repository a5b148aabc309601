"""What only an eager call does: size classes, exceptions, warnings and progress."""
