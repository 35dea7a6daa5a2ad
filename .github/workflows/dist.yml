# Builds the wheels and the binaries, and runs each on its own platform, with no Go there.
name: dist

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  # Zig builds for Windows as it does for Linux, and the binaries need no C compiler at all.
  linux-and-windows:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-go@v6
        with:
          go-version-file: go.mod
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - run: make dist
      - run: |
          for tag in win_amd64 win_arm64; do
            WHEEL_PLATFORM=$tag .venv-dist/bin/pip wheel --no-deps --no-build-isolation --wheel-dir dist .
          done
      - uses: actions/upload-artifact@v4
        with:
          name: dist-linux-and-windows
          path: dist

  macos:
    runs-on: macos-15
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-go@v6
        with:
          go-version-file: go.mod
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - run: |
          for tag in macosx_12_0_arm64 macosx_12_0_x86_64; do
            WHEEL_PLATFORM=$tag python -m pip wheel --no-deps --wheel-dir dist .
          done
      - uses: actions/upload-artifact@v4
        with:
          name: dist-macos
          path: dist

  run:
    needs: [linux-and-windows, macos]
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-22.04, binaries: linux-amd64, python: "3.10" }
          - { runner: ubuntu-22.04-arm, binaries: linux-arm64, python: "3.13" }
          - { runner: macos-15-intel, binaries: darwin-amd64, python: "3.12" }
          - { runner: macos-15, binaries: darwin-arm64, python: "3.12" }
          - { runner: windows-2025, binaries: windows-amd64, python: "3.12" }
          - { runner: windows-11-arm, binaries: windows-arm64, python: "3.13" }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - uses: actions/download-artifact@v5
        with:
          pattern: dist-*
          merge-multiple: true
          path: dist
      - run: python -m pip install numpy
      - run: python -m pip install --no-index --find-links dist nfsa
      - run: chmod +x dist/nfsa-*/fl-* # an artifact keeps no modes
      - run: python python/tests/installed.py dist/nfsa-${{ matrix.binaries }}
