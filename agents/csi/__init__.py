"""The `csi` agent, which reads the channel matrices and learns from its rewards alone."""
