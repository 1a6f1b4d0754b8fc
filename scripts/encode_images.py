"""Code files and folders of pictures. The same as `torchadmm encode`."""

import sys

from torchadmm.cli import main

if __name__ == "__main__":
    sys.exit(main(["encode", *sys.argv[1:]]))
