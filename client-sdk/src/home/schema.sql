-- Times are seconds since 1970 by this machine's clock. A blob is an id or one encoded structure.

CREATE TABLE marks (
    -- The server is known to have reached this epoch.
    open_epoch INTEGER NOT NULL,
    -- The newest checkpoint seen on the ledger, and when it was first seen.
    checkpoint BLOB,
    checkpoint_seen_at INTEGER,
    -- Since when the ledger has been out of reach.
    ledger_away_since INTEGER
) STRICT;

CREATE TABLE catalog (
    name BLOB PRIMARY KEY,
    object BLOB NOT NULL,
    owned INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX catalog_by_object ON catalog (object);

CREATE TABLE objects (
    object BLOB PRIMARY KEY,
    -- The first epoch that the verifier has yet to check, or 0 for all that the server still keeps.
    -- NULL if it does not watch the object.
    watch_from INTEGER,
    verified_through INTEGER,
    -- Since when the server has failed to answer for this object's history.
    stalled_since INTEGER,
    -- The latest receipt, kept after verification to notice a rollback at once.
    last_receipt BLOB,
    last_seq INTEGER NOT NULL DEFAULT 0,
    has_content INTEGER NOT NULL DEFAULT 0,
    -- The version, size and metadata last seen, for listings. No call depends on it.
    summary BLOB
) STRICT;

CREATE TABLE journal (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    object BLOB NOT NULL,
    epoch INTEGER NOT NULL,
    noted_at INTEGER NOT NULL,
    evidence BLOB NOT NULL,
    -- For a request that has been sent and not answered, its hash.
    unanswered BLOB,
    -- Reported as damaged, and left out since.
    set_aside INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX journal_by_object ON journal (object, epoch);
CREATE INDEX journal_unanswered ON journal (unanswered) WHERE unanswered IS NOT NULL;

CREATE TABLE tokens (
    id BLOB PRIMARY KEY,
    token BLOB NOT NULL,
    -- Set before the token is first sent, after which it may go to no other object.
    -- All zeros for one that is on its way to another device.
    object BLOB
) STRICT;
CREATE INDEX tokens_by_object ON tokens (object);

-- Orders of tokens that are paid for, or may be, and the batches that each has yet to get signed.
CREATE TABLE orders (
    -- What the user asked for, by which the same request finds its order again.
    purpose BLOB PRIMARY KEY,
    terms BLOB NOT NULL
) STRICT;
CREATE TABLE batches (
    hash BLOB PRIMARY KEY,
    purpose BLOB NOT NULL,
    blinding BLOB NOT NULL
) STRICT;

-- The one file of tokens that is being written, if any.
CREATE TABLE export (id BLOB PRIMARY KEY, path BLOB NOT NULL, count INTEGER NOT NULL) STRICT;
-- The files of tokens that this home has taken in.
CREATE TABLE imports (id BLOB PRIMARY KEY) STRICT;

CREATE TABLE alarms (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    -- NULL if the alarm is about the server as a whole.
    object BLOB,
    cause TEXT NOT NULL,
    message TEXT NOT NULL,
    proof BLOB,
    -- The statement that raised an alarm in mid-call.
    evidence BLOB,
    raised_at INTEGER NOT NULL,
    acknowledged INTEGER NOT NULL DEFAULT 0,
    -- The user's alarm command has taken it.
    delivered INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX alarms_with_proof ON alarms (id) WHERE proof IS NOT NULL;
