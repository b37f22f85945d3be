-- Each `record` is MessagePack. The other columns repeat what indexes need from it.

CREATE TABLE queues (
    uid INTEGER PRIMARY KEY,
    version INTEGER NOT NULL,
    fence INTEGER NOT NULL,
    record BLOB NOT NULL
);

CREATE INDEX dropped_queues ON queues (uid) WHERE fence = -1;

CREATE TABLE entries (
    kind TEXT NOT NULL,
    key TEXT NOT NULL,
    alias TEXT,
    "group" TEXT,
    due_at REAL,
    scope INTEGER NOT NULL,
    version INTEGER NOT NULL,
    value BLOB NOT NULL
);

CREATE UNIQUE INDEX entry_by_key ON entries (scope, kind, key);
CREATE INDEX entry_by_alias ON entries (kind, alias) WHERE alias IS NOT NULL;
CREATE INDEX entry_by_group ON entries (kind, "group", key) WHERE "group" IS NOT NULL;
CREATE INDEX entry_by_due ON entries (kind, due_at) WHERE due_at IS NOT NULL;

CREATE TABLE messages (
    queue_uid INTEGER NOT NULL,
    id TEXT NOT NULL,
    project TEXT NOT NULL,
    sequence INTEGER NOT NULL,
    lane TEXT NOT NULL,
    priority INTEGER NOT NULL,
    rank INTEGER NOT NULL,
    owner TEXT,
    idempotency_key TEXT,
    version INTEGER NOT NULL,
    status TEXT NOT NULL,
    due_at REAL NOT NULL,
    claim_id TEXT,
    deliver_to TEXT,
    deliver_at REAL,
    open_owner TEXT,
    open_supersede_key TEXT,
    record BLOB NOT NULL,
    body BLOB NOT NULL
);

CREATE UNIQUE INDEX by_id ON messages (queue_uid, id);
CREATE INDEX by_status ON messages (queue_uid, status, sequence);
CREATE INDEX by_due ON messages (queue_uid, due_at);
CREATE INDEX by_turn ON messages (queue_uid, lane, priority DESC, rank, sequence)
    WHERE status = 'ready';
CREATE INDEX by_claim ON messages (queue_uid, claim_id) WHERE claim_id IS NOT NULL;
CREATE INDEX by_delivery ON messages (deliver_to, deliver_at) WHERE deliver_to IS NOT NULL;
CREATE INDEX by_owner ON messages (queue_uid, owner, sequence) WHERE owner IS NOT NULL;
CREATE INDEX by_open_owner ON messages (queue_uid, lane, priority, open_owner, rank)
    WHERE open_owner IS NOT NULL;
CREATE UNIQUE INDEX by_idempotency_key ON messages (queue_uid, idempotency_key)
    WHERE idempotency_key IS NOT NULL;
CREATE INDEX by_supersede_key ON messages (project, open_supersede_key)
    WHERE open_supersede_key IS NOT NULL;
