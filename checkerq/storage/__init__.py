"""Where queues live. The layers above import only the names here, and `lifecycle`."""

from checkerq.storage.drivers import import_drivers
from checkerq.storage.engine.attachments import Attachments, attachments_lost
from checkerq.storage.engine.owners import Overtaken
from checkerq.storage.engine.parts import is_large
from checkerq.storage.engine.parts import named as named_parts
from checkerq.storage.engine.pool import Pool
from checkerq.storage.engine.scanning import RecordScan
from checkerq.storage.engine.slices import first_slice, sliced
from checkerq.storage.engine.survey import Backlog, Survey
from checkerq.storage.engine.uptime import ADOPT_AFTER, GAP, TOLERANCE, Uptime
from checkerq.storage.health import PoolHealth
from checkerq.storage.kinds import EntryKind
from checkerq.storage.lifecycle import Change
from checkerq.storage.maintenance import (
    check_default_pool,
    check_file,
    check_pool,
    copy_catalogue,
    missing_file,
    shrink_file,
)
from checkerq.storage.pooling.catalogue import Catalogue
from checkerq.storage.pooling.moving import HOLD_SECONDS as MOVE_HOLD_SECONDS
from checkerq.storage.pooling.moving import with_new_attempt
from checkerq.storage.pooling.placement import (
    NO_METADATA,
    Location,
    Placement,
    entry_key,
    project_prefix,
)
from checkerq.storage.pooling.pools import Pools
from checkerq.storage.pooling.stamps import Stamps
from checkerq.storage.pooling.topology import DEFAULT_POOL, Flavor, PoolSpec, Topology
from checkerq.storage.retention import with_summary
from checkerq.storage.secrecy import masked_options, masked_uri
from checkerq.storage.sqlite import file_of
from checkerq.storage.sqlite.backup import back_up
from checkerq.storage.store import Store

__all__ = [
    "ADOPT_AFTER",
    "DEFAULT_POOL",
    "GAP",
    "MOVE_HOLD_SECONDS",
    "NO_METADATA",
    "TOLERANCE",
    "Attachments",
    "Backlog",
    "Catalogue",
    "Change",
    "EntryKind",
    "Flavor",
    "Location",
    "Overtaken",
    "Placement",
    "Pool",
    "PoolHealth",
    "PoolSpec",
    "Pools",
    "RecordScan",
    "Stamps",
    "Store",
    "Survey",
    "Topology",
    "Uptime",
    "attachments_lost",
    "back_up",
    "check_default_pool",
    "check_file",
    "check_pool",
    "copy_catalogue",
    "entry_key",
    "file_of",
    "first_slice",
    "import_drivers",
    "is_large",
    "masked_options",
    "masked_uri",
    "missing_file",
    "named_parts",
    "project_prefix",
    "shrink_file",
    "sliced",
    "with_new_attempt",
    "with_summary",
]
