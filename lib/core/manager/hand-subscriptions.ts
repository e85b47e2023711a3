import type { Supervisor } from '../connection/supervisor';
import type { Context } from '../context/context';
import { adoptHandSubscriptions } from '../context/subscribers';
import { type Binding, innermostBinding } from '../transaction/bindings';

/** Those of the managers that have opted out. */
const optedOut = new WeakSet<Supervisor>();

/** Decides whether the chains that are subscribed by hand in a manager's scopes belong to those scopes. */
export function setAdoption(supervisor: Supervisor, adopts: boolean): void {
  if (adopts) adoptHandSubscriptions(holdOf);
  else optedOut.add(supervisor);
}

function holdOf(context: Context): (() => boolean) | undefined {
  const binding = innermostBinding(context, holdsChains);
  const supervisor = binding?.supervisor ?? binding?.scope?.supervisor;
  return binding && supervisor && !optedOut.has(supervisor) ? () => holdsChains(binding) : undefined;
}

/** A scope lets go as soon as it takes no more work on its way to commit, so that no event is refused meanwhile. */
function holdsChains(binding: Binding): boolean {
  return binding.isUndecided ? !binding.isReleased : binding.scope?.effectiveScope.isCommitting === false;
}
