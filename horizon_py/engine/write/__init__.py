"""The write path. Every write is a transaction, and every transaction goes the same way.

`Writes` takes requests, and `pipeline.py` takes their documents through these stages, many at once:

    drafts.py       check and normalise what was sent
    load.py         read the stored documents
    authorize.py    templates, conditions and validators
    hooks.py        `before_write`
    constrain.py    the shape, cascades, and `unique` and `references` (see `constraints/`)
    commit.py       hand them to the store, and `after_write`

Nothing is locked on the way. Each read leaves a check in the document's `Work`, which the store
tests as it commits (see `store/transactions.py`). A document whose check fails goes through the
stages again, in turn with others that lost at the same place (see `state/turns.py`).

In a plain write, each document is a transaction of its own. Inside an `OpenTransaction`, which is
an atomic function, an atomic hook or a client's `transaction`, documents take the same stages. But
they read through that transaction's changes, and are committed to it in place of the store.
Its constraints wait for its end, and `grounds.py` keeps a user from profiting by that.

Around that path, `finishing.py` goes on with large cascades, `renames.py` and `upgrade.py` keep
their records good, and `rehearsal.py` judges a transaction for the tools without committing it.
"""
