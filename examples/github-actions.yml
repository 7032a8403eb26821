# Reports a project's checks to its mesh. Copy it to .github/workflows/, then set:
#
#   the secret MESHNODE_INVITE    meshnode invite --ephemeral --address server.example:7618
#   the variable MESHNODE_SOURCE  git+URL of the meshnode repository, as pip takes it
name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          # A pull request is checked out as one merge, so the last commit is its whole change.
          fetch-depth: 2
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
        continue-on-error: true # a fork's pull request gets no secret, and the peer may be down
        run: meshnode ingest report.xml
        env:
          MESHNODE_INVITE: ${{ secrets.MESHNODE_INVITE }}
