"""`python -m capmodel`."""

from capmodel.cli import main

if __name__ == "__main__":
    main()
