"""Model-labelled notes and questions. `python -m tests.semantic.labelled` prints the ranks."""

import tempfile

from meshnode import Node
from tests.memory.samples import day, learning

# A subject, a note, a question that shares words with it, and one that is a paraphrase.
CASES = [
    ("src/auth.py", "Access tokens expire after 15 minutes and must be refreshed",
     "when do tokens expire", "why do users get logged out so quickly"),
    ("src/cache.py", "The cache must stay bounded or the worker runs out of memory",
     "bounded cache", "process killed for using too much RAM"),
    ("src/db.py", "Never hold a transaction open across an HTTP call, it exhausts the pool",
     "transaction pool exhausted", "running out of database connections"),
    ("src/billing.py", "Store amounts as integer cents, floats lose precision",
     "how do we store amounts", "rounding errors in prices"),
    ("src/dates.py", "All timestamps are UTC and are converted only for display",
     "timestamps utc", "which time zone do we use"),
    ("src/mail.py", "The SMTP relay rejects attachments over 10 MB",
     "attachment rejected", "large files bounce when emailed"),
    ("src/upload.py", "Strip EXIF data from images before saving them",
     "exif images", "photos leaking location metadata"),
    ("src/client.py", "Retry with exponential backoff and jitter on status 429",
     "retries on 429", "what to do when we are rate limited"),
    ("tests/test_sync.py", "This test fails at random when run in parallel with others",
     "test fails in parallel", "flaky check in CI"),
    ("deploy/run.sh", "Run migrations before starting the new version of the service",
     "when to run migrations", "order of schema changes during a release"),
    ("src/users.py", "Passwords are hashed with argon2id, never with SHA-256",
     "password hashing", "how are login credentials protected"),
    ("src/log.py", "Do not log email addresses or phone numbers",
     "logging email addresses", "keep personal information private"),
    ("src/queue.py", "Handlers must be idempotent because messages can be delivered twice",
     "idempotent handler", "duplicate events from the broker"),
    ("web/app.css", "Safari ignores gap in flex containers before version 14",
     "flex gap safari", "layout spacing broken on iPhone"),
    ("src/report.py", "Loading each customer in a loop makes one query per row, use a join",
     "query per row", "slow page with too many SQL statements"),
    ("src/locks.py", "Always take the account lock before the ledger lock",
     "ledger locks", "avoiding deadlock between threads"),
    ("Dockerfile", "Alpine lacks glibc so the numpy wheels compile from source",
     "numpy on alpine", "container image takes ages to build"),
    ("src/export.py", "Excel needs a byte order mark to read UTF-8 CSV files",
     "csv for excel", "garbled accents in the spreadsheet"),
    ("src/api.py", "List endpoints use cursors, offsets skip rows under concurrent writes",
     "cursor or offset", "how does pagination work"),
    ("src/flags.py", "Remove a feature flag two weeks after full rollout",
     "removing feature flags", "cleaning up old toggles"),
    ("src/render.py", "Escape all user input in templates, even in the admin pages",
     "escaping in templates", "prevent cross-site scripting"),
    ("ops/backup.sh", "Nightly snapshots are kept for 30 days in another region",
     "how long are snapshots kept", "disaster recovery retention"),
    ("src/tls.py", "The certificate is renewed by cron on the first of the month",
     "certificate renewal", "HTTPS expired warning"),
    ("src/i18n.py", "German labels are a third longer and overflow the buttons",
     "label overflows button", "translated text does not fit"),
]  # fmt: skip

DEPTH = 10


def teach(node):
    node.memory.ingest([learning(case[1], case[0], day(n)) for n, case in enumerate(CASES)])


def ranks(node, *, paraphrased):
    """Where each question finds its note, from 1, or None if that is not among the hits."""
    result = []
    for _, note, *questions in CASES:
        texts = [hit.text for hit in node.memory.search(questions[paraphrased], limit=DEPTH)]
        result.append(texts.index(note) + 1 if note in texts else None)
    return result


def within(found, depth):
    return sum(rank is not None and rank <= depth for rank in found)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Node.init(folder) as node:
        teach(node)
        for method in ("words", "words and meaning"):
            for questions in ("shared words", "paraphrases"):
                found = ranks(node, paraphrased=questions == "paraphrases")
                print(f"{method}, {questions}: {within(found, 1)} first,", end=" ")
                print(f"{within(found, 3)} in the first 3, of {len(CASES)}")
            node.memory.enable_semantic()
