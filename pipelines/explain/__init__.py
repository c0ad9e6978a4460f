"""The explain command: which records made the traffic change between two spans of time.

1. One pass keeps a sample of each span, in which heavy records are likelier (`reading`).
2. A beam search scores sets of conditions by the G statistic of the table "meets them or not" by
   "now or usually" (`search`, `contrast`).
3. A set must hold enough of the change. A later cause must still stand without the records of those
   before it, so a field that merely goes along with a cause is not named (`causes`).
4. It must also beat what the same search finds between parts of the usual span (`variation`).
5. If there was a sample, a second pass counts each cause's records exactly (`explanation`).
"""
