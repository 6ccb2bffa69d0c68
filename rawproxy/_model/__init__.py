"""The neutral vocabulary. Requests and events are in their modules; the rest is named here."""

from .adjustments import Adjustments, Upstream
from .aliases import Doc, Headers
from .failure import Failure, Origin, invalid, over_limit
from .ids import digest, fresh_id
from .listing import Listing
from .repairs import Edits, Repair
from .settings import Limits, Settings, UpstreamSettings
from .store import Store
