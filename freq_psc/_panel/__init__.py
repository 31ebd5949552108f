"""From matrices and roles to a checked panel."""
