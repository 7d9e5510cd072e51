"""`python -m relay_bench` is `relay-bench`, for where scripts are not on the path."""

from relay_bench.cli import main

if __name__ == "__main__":
    main()
