//! What a store knows about the cluster that it is a member of.

use kreplica_cluster::Epoch;
use prost::Message;

use crate::lmdb::{Image, Place, Writer};
use crate::row::{message, sealed};
use crate::tables::META;
use crate::{Error, Result};

const KEY: &[u8] = b"cluster";
const VERSION: u32 = 1;

/// While a store has this, its records change only with the cluster's confirmation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    /// The cluster's name.
    pub cluster: String,
    /// A random number that the in-sync set knows this store by. A store that is replaced, or that
    /// leaves and joins again, gets a new one, because it may lack confirmed writes.
    pub id: u64,
    /// The newest epoch that the store has served.
    pub epoch: Epoch,
}

#[derive(Message)]
struct Stored {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(string, tag = "2")]
    cluster: String,
    #[prost(fixed64, tag = "3")]
    id: u64,
    #[prost(uint64, tag = "4")]
    epoch: u64,
}

impl Membership {
    pub(crate) fn new(cluster: &str, epoch: Epoch) -> Result<Self> {
        Ok(Self { cluster: cluster.into(), id: getrandom::u64().map_err(Error::Random)?, epoch })
    }

    pub(crate) fn read(image: &Image) -> Result<Option<Self>> {
        image.get(&META, KEY, Self::decode)
    }

    /// The membership in an entry that was found in a damaged store, if that entry holds one.
    pub(crate) fn salvage(key: &[u8], value: &[u8]) -> Option<Self> {
        (key == KEY).then(|| Self::decode(value).ok())?
    }

    fn decode(sealed: &[u8]) -> Result<Self> {
        let stored: Stored = message(sealed)?;
        if stored.version != VERSION {
            return Err(Error::NewerPart("membership of a cluster", stored.version));
        }
        Ok(Self { cluster: stored.cluster, id: stored.id, epoch: Epoch(stored.epoch) })
    }

    pub(crate) fn write(membership: Option<&Self>, writer: &mut Writer) -> Result<()> {
        let Some(Self { cluster, id, epoch }) = membership else {
            return writer.delete(&META, KEY).map(drop);
        };
        let stored = Stored { version: VERSION, cluster: cluster.clone(), id: *id, epoch: epoch.0 };
        writer.put(&META, KEY, &sealed(KEY, &stored), Place::Anywhere)
    }
}
