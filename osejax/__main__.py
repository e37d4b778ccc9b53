"""`python -m osejax` is the `osejax` command."""

from osejax.cli import main

if __name__ == "__main__":
    main()
