"""The neutral vocabulary. All of it is exported here, except for requests and events."""

from .adjustments import Adjustments, Upstream
from .aliases import Doc, Headers
from .failure import Failure, Origin, invalid, over_limit
from .ids import digest, fresh_id
from .listing import Listing
from .repairs import Edits, Repair
from .settings import Limits, Settings, UpstreamSettings
from .store import Store
