"""The one loop, its acceleration and its derivative rules. Nothing here knows transport."""
