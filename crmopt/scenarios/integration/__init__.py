"""Rules that integrate over the systemic factors: one file each, all behind `rule.Rule`."""
