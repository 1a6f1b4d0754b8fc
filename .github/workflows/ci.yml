name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

env:
  # The versions that the manual's figures were measured with.
  KNOWN_VERSIONS: torch==2.14.1 torchvision==0.29.1 numba==0.68.1
  CPU_WHEELS: https://download.pytorch.org/whl/cpu

jobs:
  linux:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install ${{ env.KNOWN_VERSIONS }} --extra-index-url "$CPU_WHEELS"
      - run: .ci/run

  quick:
    if: github.event_name != 'schedule'
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    env:
      OMP_NUM_THREADS: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install ${{ env.KNOWN_VERSIONS }} --editable ".[test]"
      - run: python -m pytest -n 2

  newest:
    if: github.event_name == 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: pip install --upgrade torch torchvision --index-url "$CPU_WHEELS"
      - run: pip install --upgrade numba
      - run: .ci/run
