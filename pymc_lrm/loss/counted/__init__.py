"""The paper's loss, with the data's log-ratios read from a table of counts."""
