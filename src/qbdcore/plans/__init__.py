"""From a log to a staffing plan, checked against that log; and the plan as text and as a page."""
