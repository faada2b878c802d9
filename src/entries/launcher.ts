// Small on purpose: for what looks like a mount, it starts the daemon before it loads the command
// line's code, so that the two processes start side by side. A wrong guess costs only time.
import { spawnDaemon } from '../daemon/spawn.js';
import { commandLineWords, ifPresent } from '../host/paths.js';
import { loadProgram } from './load-program.js';

const words = commandLineWords();
const [first = ''] = words;
const isMount = first === 'mount' || first === '-r' || /[./]/.test(first);
const staysAttached = words.some((word) => /^(-\w*[fh]\w*|--help|--foreground)$/.test(word));
const daemon =
  ['exec', 'files', 'fsck', 'chroot'].includes(first) || (isMount && !staysAttached)
    ? ifPresent(spawnDaemon)
    : undefined;
void loadProgram()
  .cli()
  .then(({ run }) => run(words, daemon));
