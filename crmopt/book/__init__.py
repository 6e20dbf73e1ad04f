"""What a user holds, and the law of its losses. Immutable; `crmopt.files` validates it once."""
