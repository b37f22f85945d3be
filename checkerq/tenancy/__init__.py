"""What an operator does with projects: see them, suspend them and remove them."""

from checkerq.auth.accounts import Accounts
from checkerq.auth.removal import AccountRemoval
from checkerq.config import Config
from checkerq.core import Core
from checkerq.grading import Grading
from checkerq.tenancy.attention import Attention
from checkerq.tenancy.overview import Overview
from checkerq.tenancy.removal import Removals
from checkerq.tenancy.suspension import Suspension


class Tenancy:
    """The services of one process that span projects."""

    def __init__(
        self,
        core: Core,
        grading: Grading,
        accounts: Accounts,
        account_removal: AccountRemoval,
        config: Config,
    ) -> None:
        self.suspension = Suspension(core)
        self.removals = Removals(core, accounts, account_removal, self.suspension)
        self.overview = Overview(core, grading, accounts, config.quotas)
        self.attention = Attention(core, grading, self.removals)
