"""How few simulations `surrogate` needs on the paper's requirements."""
