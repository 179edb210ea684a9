"""`python -m cimodel`."""

from cimodel.cli import main

if __name__ == "__main__":
    main()
