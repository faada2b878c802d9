import { mountHelper } from '../../cli/mount-helper.js';
import { commandLineWords } from '../../host/paths.js';

void mountHelper(commandLineWords()).then((code) => process.exit(code));
