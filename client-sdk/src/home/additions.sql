-- Tables that a client or verifier of any release can do without, so they leave the format's version
-- as it is. Each record carries a version of its own.

-- What a migration needs to know of an owned name.
CREATE TABLE IF NOT EXISTS lineage (name BLOB PRIMARY KEY, record BLOB NOT NULL) STRICT, WITHOUT ROWID;
