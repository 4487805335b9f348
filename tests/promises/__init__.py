"""What the first release (commit c36139b) promised. These tests pass on it, and must pass unchanged ever after.

They use only public names. Exact estimates are held only for the paper's nine methods. The default method, the
intervals, sentences and charts may improve, so for those only keys, columns and types are held.
"""
