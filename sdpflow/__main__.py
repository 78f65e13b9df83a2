"""`python -m sdpflow`"""

from sdpflow.cli import main

if __name__ == "__main__":
    main()
