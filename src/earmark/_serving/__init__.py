"""Store a solved policy, and decide from it: in a batch, for one customer, live, and for `why`.

A *stored policy* is the price of each rule on totals, with the campaign's other rules and small
tables. It is the folder `decisions` of an output. A customer decides at those prices by taking the
allowed plan with the highest reduced profit, which is the profit less what the prices charge. In
names, a stored policy is `stored`, and `policy` alone is a probability for each pair.

These words recur in the package:

- An *option* is an action or a bundle of actions. A *pair* is a customer with an option for which
  they are eligible. A *contact* is a pair that is given, and a *list* is everyone's contacts.
- A *unit* is a customer, or a household whose members are decided together. Its *plan* is the set
  of pairs that it gets. A *rule within a unit*, such as a contact cap, limits each plan on its own.
- A *rule on totals*, such as a budget, bounds sums over many customers. It has a sum for each
  *segment* of the customers and each *slot*, which is the set of actions that are added together.
- A *shard* holds the pairs of some units as arrays.

The entry points are:

- `storing.store_solve`, which makes the stored policy from a solve's outcome;
- `loading.read_output_folder`, which reads an output folder back;
- `decider.Decider` and `decider.LiveDecider`, which decide without and with a live state;
- `applying.apply_policy`, which decides for a table of new customers;
- `why.explain.explain`, which explains one customer's actions.

Each subpackage imports only from those that follow it here: `live`, `one_customer`, `batch`, `why`,
`holdout`, `choice`, `policy`, `migrations`, and the module `bans`. This package may import
`_report`, `_planning`, `_campaign`, `_optimizer`, `_io` and `_runtime`.
"""
