"""What each ingredient of `auto` is worth."""
