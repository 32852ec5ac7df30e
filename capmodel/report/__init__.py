"""The HTML reports and their charts. They read run folders only."""
