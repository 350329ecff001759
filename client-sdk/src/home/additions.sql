-- Tables that a client or verifier of any release can do without, so they leave the format's version
-- as it is. Each record carries a version of its own.

-- What a migration needs to know of an owned name.
CREATE TABLE IF NOT EXISTS lineage (name BLOB PRIMARY KEY, record BLOB NOT NULL) STRICT, WITHOUT ROWID;

-- Like `catalog` and `lineage`, for folders. They are watched through `objects`, as all else is.
CREATE TABLE IF NOT EXISTS folders (name BLOB PRIMARY KEY, object BLOB NOT NULL, owned INTEGER NOT NULL)
    STRICT, WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS folders_by_object ON folders (object);
CREATE TABLE IF NOT EXISTS folder_lineage (name BLOB PRIMARY KEY, record BLOB NOT NULL)
    STRICT, WITHOUT ROWID;

-- The latest change to each name that is known here, for merging with other devices. Shelf 0 has the
-- objects, and 1 the folders.
CREATE TABLE IF NOT EXISTS name_changes
    (shelf INTEGER NOT NULL, name BLOB NOT NULL, record BLOB NOT NULL, PRIMARY KEY (shelf, name))
    STRICT, WITHOUT ROWID;

-- How far the verifier has followed the change lists for a watched object. No list after the epoch of
-- `head` and up to `through` has it. Its next check against the map is due once epoch `due` is final.
CREATE TABLE IF NOT EXISTS trails (
    object BLOB PRIMARY KEY,
    through INTEGER NOT NULL,
    proven_at INTEGER NOT NULL,
    due INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
-- Apart, since every pass moves every trail and few heads.
CREATE TABLE IF NOT EXISTS trail_heads (object BLOB PRIMARY KEY, head BLOB NOT NULL) STRICT;
