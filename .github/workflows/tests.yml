# Untried: runs the tests, serially and under mpirun, in the official DOLFINx image.
name: tests
on: [push, pull_request]

jobs:
  tests:
    runs-on: ubuntu-latest
    container: dolfinx/dolfinx:v0.11.0
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: ./run test
