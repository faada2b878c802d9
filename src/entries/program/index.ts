// One bundle serves the command, the daemon and the tools' thread, so that one code cache does.
// Each sets up only the modules that it imports.
export const cli = (): Promise<typeof import('./cli.js')> => import('./cli.js');
export const daemon = (): Promise<unknown> => import('./daemon.js');
export const manual = (): Promise<typeof import('../../cli/manual.js')> =>
  import('../../cli/manual.js');
export const mountHelper = (): Promise<unknown> => import('./mount-helper.js');
export const toolThread = (): Promise<unknown> => import('./tool-thread.js');
