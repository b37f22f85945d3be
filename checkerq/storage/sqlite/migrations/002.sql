-- No statement here reads a row, so it takes the same time on a store of any size.

-- A server of the first format reads these two tables in every call. With their names changed, one
-- that is still running fails each call, and cannot damage what it does not understand.
ALTER TABLE queues RENAME TO queues_v2;
ALTER TABLE entries RENAME TO entries_v2;

-- Large content, which the `parts` of a message's record point to.
CREATE TABLE parts (
    token INTEGER PRIMARY KEY,
    queue_uid INTEGER NOT NULL,
    message_id TEXT NOT NULL,
    value BLOB NOT NULL
);
CREATE INDEX part_by_message ON parts (queue_uid, message_id);

-- Deleting a part costs as much as its size, so that is done later, a few at a time.
CREATE TABLE unused_parts (token INTEGER PRIMARY KEY);

-- A message's destinations, other than the one in its own `deliver_to`.
CREATE TABLE destinations (
    queue_uid INTEGER NOT NULL,
    message_id TEXT NOT NULL,
    deliver_to TEXT NOT NULL,
    deliver_at REAL NOT NULL,
    PRIMARY KEY (queue_uid, message_id, deliver_to)
) WITHOUT ROWID;
CREATE INDEX destination_by_time ON destinations (deliver_to, deliver_at)
