-- Version 1 of the schema. A released file never changes: a change is the next file.

CREATE TABLE ghostor_rows (
    key bytea PRIMARY KEY,
    -- Names the commit that wrote the row. It is never 0, which stands for "absent".
    stamp bigint NOT NULL,
    value bytea NOT NULL
) WITH (fillfactor = 90, toast_tuple_target = 8160, autovacuum_vacuum_scale_factor = 0.02);
-- Ciphertext and hashes do not compress.
ALTER TABLE ghostor_rows ALTER value SET STORAGE EXTERNAL;

-- A row for each start of a process, where it can look up what became of its last commit.
CREATE TABLE ghostor_writers (
    id bigint PRIMARY KEY,
    -- No turn up to this one can commit any more. The largest number shuts the process out.
    turn bigint NOT NULL DEFAULT 0,
    committed bigint NOT NULL DEFAULT 0,
    refused integer[] NOT NULL DEFAULT '{}'
);

-- While this has a row, no process starts: one has seen the database lose a commit.
CREATE TABLE ghostor_rollbacks (noticed timestamptz NOT NULL DEFAULT now());

-- Tells this database, or a replica of it, from another that has come to have its address.
CREATE TABLE ghostor_database AS SELECT gen_random_uuid()::text AS id;

-- Why the database must not be used with its present settings, if it must not.
CREATE FUNCTION ghostor_objection() RETURNS text LANGUAGE sql STABLE AS $$
    SELECT coalesce(
        'it could lose an acknowledged commit, with ' || CASE
            WHEN current_setting('fsync') = 'off' THEN 'fsync = off'
            WHEN current_setting('full_page_writes') = 'off' THEN 'full_page_writes = off'
            WHEN current_setting('synchronous_commit') = 'off' THEN 'synchronous_commit = off'
            WHEN current_setting('synchronous_commit') IN ('local', 'remote_write')
                AND current_setting('synchronous_standby_names') <> ''
                THEN 'synchronous_commit = ' || current_setting('synchronous_commit')
        END,
        -- An exchange that loses a race carries an entry that is signed and will never count. Beside
        -- the winner's, that is the proof of a fork, so it must not be written down.
        'its ' || CASE
            WHEN current_setting('log_parameter_max_length') = '0' THEN NULL
            WHEN current_setting('log_statement') = 'all' THEN 'log_statement'
            WHEN current_setting('log_min_duration_statement') <> '-1' THEN 'log_min_duration_statement'
            WHEN current_setting('log_min_duration_sample') <> '-1' THEN 'log_min_duration_sample'
            WHEN current_setting('log_transaction_sample_rate') <> '0' THEN 'log_transaction_sample_rate'
        END || ' would log signed entries that were never released; set log_parameter_max_length = 0'
    )
$$;

-- Applies the writes of each unit whose reads are still true, and corrects the others.
-- It commits before it answers, so a caller that has stopped reading holds no lock.
CREATE PROCEDURE ghostor_exchange(
    writer bigint, this_turn bigint, new_stamp bigint,
    -- In the order in which every caller takes them.
    locks bigint[], are_exclusive boolean[],
    -- The rows that were read, and which unit read which of them, counting from 1.
    read_keys bytea[], read_stamps bigint[], reader_units integer[], reader_rows integer[],
    -- A null value deletes.
    write_units integer[], write_keys bytea[], write_values bytea[],
    -- If the unit is refused, it wants the last row with this prefix, unless that has this stamp.
    hint_units integer[], hint_prefixes bytea[], hint_stamps bigint[],
    INOUT refused_units integer[], INOUT keys bytea[], INOUT stamps bigint[], INOUT contents bytea[]
) LANGUAGE plpgsql AS $$
DECLARE
    is_welcome boolean;
BEGIN
    IF ghostor_objection() IS NOT NULL THEN
        RAISE '%', ghostor_objection();
    END IF;
    IF locks <> '{}' THEN
        PERFORM CASE WHEN l.is_exclusive THEN pg_advisory_xact_lock(l.id)
                     ELSE pg_advisory_xact_lock_shared(l.id) END
        FROM unnest(locks, are_exclusive) AS l (id, is_exclusive);
    END IF;

    -- `IS TRUE` makes each `IN` a hash table. A join would be planned for ten rows, and be quadratic.
    SELECT EXISTS (SELECT FROM ghostor_writers w WHERE w.id = writer AND w.turn < this_turn), ARRAY(
        SELECT DISTINCT u.unit FROM unnest(reader_units, reader_rows) AS u (unit, at)
        WHERE (u.at IN (
            SELECT r.at FROM unnest(read_keys, read_stamps) WITH ORDINALITY AS r (key, stamp, at)
            WHERE r.stamp <> coalesce((SELECT t.stamp FROM ghostor_rows t WHERE t.key = r.key), 0)
        )) IS TRUE
    ) INTO is_welcome, refused_units;

    IF is_welcome AND NOT write_units <@ refused_units THEN
        UPDATE ghostor_writers w SET turn = this_turn, committed = this_turn, refused = refused_units
        WHERE w.id = writer AND w.turn < this_turn;
        is_welcome := FOUND;
        INSERT INTO ghostor_rows (key, stamp, value)
        SELECT w.key, new_stamp, w.value
        FROM unnest(write_units, write_keys, write_values) AS w (unit, key, value)
        WHERE w.value IS NOT NULL AND w.unit <> ALL (refused_units)
        ON CONFLICT (key) DO UPDATE SET stamp = excluded.stamp, value = excluded.value;
        IF array_position(write_values, NULL) IS NOT NULL THEN
            DELETE FROM ghostor_rows t WHERE t.key = ANY (ARRAY(
                SELECT w.key FROM unnest(write_units, write_keys, write_values) AS w (unit, key, value)
                WHERE w.value IS NULL AND w.unit <> ALL (refused_units)
            ));
        END IF;
    END IF;
    IF NOT is_welcome THEN
        RAISE 'this process may no longer use the database, or has given up on this commit';
    END IF;
    COMMIT;

    IF refused_units <> '{}' THEN
        SELECT array_agg(c.key), array_agg(c.stamp), array_agg(c.value) INTO keys, stamps, contents
        FROM (
            SELECT r.key, coalesce(t.stamp, 0) AS stamp, t.value
            FROM unnest(read_keys, read_stamps) WITH ORDINALITY AS r (key, stamp, at)
            LEFT JOIN LATERAL (SELECT * FROM ghostor_rows t WHERE t.key = r.key LIMIT 1) t ON true
            WHERE r.stamp <> coalesce(t.stamp, 0) AND (r.at IN (
                SELECT u.at FROM unnest(reader_units, reader_rows) AS u (unit, at)
                WHERE u.unit = ANY (refused_units)
            )) IS TRUE
            UNION ALL
            SELECT t.key, t.stamp, t.value
            FROM (
                SELECT DISTINCT h.prefix, h.stamp
                FROM unnest(hint_units, hint_prefixes, hint_stamps) AS h (unit, prefix, stamp)
                WHERE h.unit = ANY (refused_units)
            ) h, LATERAL (
                SELECT * FROM ghostor_rows t
                WHERE t.key >= h.prefix AND t.key < h.prefix || '\xff'::bytea
                ORDER BY t.key DESC LIMIT 1
            ) t
            WHERE t.stamp <> h.stamp
        ) c;
    END IF;
END
$$;
