"""`python -m testdb`."""

from testdb.cli import main

if __name__ == "__main__":
    main()
