import sys

from stc_backend.commands import main

if __name__ == "__main__":
    sys.exit(main())
