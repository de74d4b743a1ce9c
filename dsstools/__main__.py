"""`python -m dsstools`, for where the scripts folder is not on the path."""

from dsstools.cli import main

if __name__ == "__main__":
    main()
