# Reports a project's checks to its mesh. Copy it to .github/workflows/, then set:
#
#   the secret MESHNODE_INVITE    meshnode invite --ephemeral
#   the variable MESHNODE_SOURCE  git+URL of the meshnode repository, as pip takes it
#
# The job reads and writes through the repository's own remote, once an admin has run
# `meshnode remote add origin`. The token can then decrypt all that the team shares.
name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  # To leave the results on the mesh's ref. `read` will do for a job that only reads, or whose token
  # has the --address of a running member.
  contents: write

jobs:
  checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          # A pull request is checked out as one merge, so the last commit is its whole change.
          fetch-depth: 2
          persist-credentials: true # meshnode reaches the remote as this clone does
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install
        run: pipx install "$MESHNODE_SOURCE" && pip install pytest .
        env:
          MESHNODE_SOURCE: ${{ vars.MESHNODE_SOURCE }}

      # Any command: the step ends with its status, whether or not the mesh is reached.
      - name: Lint
        run: meshnode run --task lint -- make lint
        env:
          MESHNODE_INVITE: ${{ secrets.MESHNODE_INVITE }}

      # A JUnit report: a caution for each failed test.
      - name: Test
        run: pytest --junitxml=report.xml
      - name: Report the tests
        if: ${{ !cancelled() && hashFiles('report.xml') != '' }}
        continue-on-error: true # a fork's pull request gets no secret, and the mesh may be away
        run: meshnode ingest report.xml
        env:
          MESHNODE_INVITE: ${{ secrets.MESHNODE_INVITE }}
