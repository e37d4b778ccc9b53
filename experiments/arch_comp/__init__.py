"""ARCH-COMP's falsification category. docs/arch-comp.md describes it."""
