"""Instance 2 of ARCH-COMP's falsification category. docs/arch-comp.md describes it."""
