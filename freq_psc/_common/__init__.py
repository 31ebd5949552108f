"""Errors, types and small tools that both packages use. Nothing here knows a panel."""
