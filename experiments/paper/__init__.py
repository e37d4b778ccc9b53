"""The tables and figures of Ernst and Fejlek's paper. docs/paper.md describes them."""
