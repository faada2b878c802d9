import { setFlagsFromString } from 'node:v8';
import { UNTETHER, type Message, type MountJob } from '../../daemon/messages.js';
import { launcherAsker } from '../../daemon/questions.js';
import { Supervisor } from '../../daemon/supervisor.js';
import { adoptLinks } from '../../links.js';

/** V8 complains of a flag that it does not know. */
const LAST_KNOWN_V8 = 12;

process.title = 'imgmount';
// What a request allocates is garbage when it ends, so a larger young heap would only take memory.
if (parseInt(process.versions.v8) <= LAST_KNOWN_V8)
  setFlagsFromString('--semi-space-growth-factor=1');
const supervisor = new Supervisor(launcherAsker);
/** Resolves to false if the launcher has gone. */
const tell = (message: Message): Promise<boolean> =>
  new Promise((resolve) => process.send?.(message, (error: Error | null) => resolve(!error)));

let isTethered = true;
let hasJob = false;
process.on('disconnect', () => {
  if (!hasJob) process.exit(0);
  if (isTethered) supervisor.stop(false);
});
process.on('message', (message: MountJob | typeof UNTETHER) => {
  if (message === UNTETHER) isTethered = false;
  else void serve(message);
});

async function serve(job: MountJob): Promise<void> {
  hasJob = true;
  adoptLinks(job.links);
  const failure = await supervisor.run(job, (message) => {
    // Until it is ready, a launcher that was interrupted takes its mount with it.
    if (message.kind === 'ready') isTethered = job.tethered ?? false;
    void tell(message).then(
      (heard) => heard || message.kind !== 'ready' || isTethered || supervisor.stop(),
    );
  });
  await tell({ kind: 'ended', failure });
  process.exit(failure ? 1 : 0);
}
