"""Tables of counts by zone and category."""
