"""MongoDB 5.0 or later: `mongodb://` and `mongodb+srv://`."""

from collections.abc import Mapping

from checkerq.storage.mongodb.database import Database
from checkerq.storage.mongodb.settings import client_settings
from checkerq.storage.mongodb.tables import MongoTables


def open_tables(uri: str, options: Mapping[str, object]) -> MongoTables:
    return MongoTables(Database(*client_settings(uri, options)))
