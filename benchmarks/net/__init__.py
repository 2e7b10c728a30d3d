"""Random problems that must each come out right or flagged."""
