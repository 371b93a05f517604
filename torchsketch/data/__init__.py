"""From whatever the user passes to encoded targets and repeatable passes over blocks of rows."""
