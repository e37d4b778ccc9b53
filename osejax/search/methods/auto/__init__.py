"""The default method, `surrogate`, and the parts that they share."""
