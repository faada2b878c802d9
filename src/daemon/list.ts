import { mountTable } from '../host/mount-table.js';
import { isMounted } from './guest-mounts.js';
import { isOurs } from './mountpoint.js';
import { visibleRecords, type Registered } from './registry.js';
import { isRunning, recordOf } from './unmount.js';

export interface Listing {
  readonly mountpoint: string;
  readonly image: string;
  /** `detached` is unmounted, but its daemon still holds the image. `unknown` is another user's. */
  readonly state: 'running' | 'detached' | 'dead' | 'unknown';
  readonly path?: string;
  /** It shows the guest's files, not a raw file. */
  readonly files?: boolean;
  /** The further disks of the same guest. */
  readonly with?: readonly string[];
  readonly format?: string;
  /** The overlay's path, or `ephemeral`. */
  readonly overlay?: string;
  readonly 'virtual-size'?: number;
  readonly 'read-only'?: boolean;
  readonly transport?: string;
  readonly pid?: number;
  readonly log?: string;
}

/** Every daemon that holds an image, and every mount that one has left. None of them is touched. */
export function listMounts(): Listing[] {
  const entries = mountTable().filter(isOurs);
  const known = entries.flatMap((entry) => recordOf(entry) ?? []);
  const strangers = entries.filter((entry) => !known.some(({ device }) => device === entry.device));
  const others = visibleRecords().filter(
    (record) => !known.some(({ recordPath }) => recordPath === record.recordPath),
  );
  const guests = others.filter((record) => record.guest && isMounted(record));
  const unmounted = others.filter((record) => isRunning(record) && !guests.includes(record));
  const isMoved = ({ device, closing }: Registered): boolean =>
    !closing && strangers.some((entry) => entry.device === device);
  return [
    ...[...known, ...guests].map((record) =>
      listingOf(record, isRunning(record) ? 'running' : 'dead'),
    ),
    ...unmounted
      .filter((record) => !isMoved(record))
      .map((record) => listingOf(record, 'detached')),
    ...strangers.map(({ mountpoint, device, source }): Listing => {
      const record = unmounted.find((one) => isMoved(one) && one.device === device);
      return record
        ? {
            ...listingOf(record, 'running'),
            mountpoint,
            path: mountpoint + record.path.slice(record.mountpoint.length),
          }
        : { mountpoint, image: source, state: 'unknown' };
    }),
  ];
}

function listingOf(record: Registered, state: Listing['state']): Listing {
  const { mountpoint, image, path, format, overlay, size, readOnly, transport, pid, guest } =
    record;
  return {
    ...{ mountpoint, image, state, path, format, overlay, with: record.otherImages },
    ...{ 'virtual-size': size, 'read-only': readOnly, transport, pid, log: record.logPath },
    ...(guest && { mountpoint: guest.folder, path: guest.folder, files: true }),
    ...(guest?.isEphemeral && { overlay: 'ephemeral', 'read-only': false }),
  };
}
