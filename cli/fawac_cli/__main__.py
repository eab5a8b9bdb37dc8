"""Runs the `fawac` command as `python -m fawac_cli`."""

from fawac_cli.main import main

if __name__ == "__main__":
    main()
